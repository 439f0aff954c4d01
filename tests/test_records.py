"""Records that were saved under earlier names."""

from torch_alas.core.records import restored


def test_a_renamed_class_and_renamed_fields_are_read():
    weights = {"record": "Tilt", "fields": {"first": 0.0, "last": 2.0, "rate": 3.0}}
    solved = dict.fromkeys(("points", "held_out", "balance", "horizon")) | {"tilt": weights}
    assert restored({"record": "SolveState", "fields": solved}, None).causal.rate == 3
    batches = dict.fromkeys(("optimizer", "method", "splitting", "size"))
    batches |= {"witness": [7], "witness_loss": 0.5, "is_levelling": True}
    found = restored({"record": "BatchState", "fields": batches}, None)
    assert (found.check_batch, found.check_loss, found.tests_tolerance) == ([7], 0.5, True)
