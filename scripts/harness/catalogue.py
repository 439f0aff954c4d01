"""The problems that are raced, by the names that the commands take."""

from collections.abc import Callable

from torch import nn

from scripts.harness.problems import (
    Data,
    Folders,
    Problem,
    as_classes,
    banking,
    breast_cancer,
    california,
    clinc,
    libsvm,
    mnist,
    noisy_classes,
    smooth_surface,
    teacher,
    transfer,
)

CROSS_ENTROPY = nn.functional.cross_entropy
LOGISTIC = nn.functional.binary_cross_entropy_with_logits


def _classifier(name: str, data: Data, *hidden: int, decay: float = 0.0) -> Problem:
    widths = (data.x.shape[1], *hidden, int(data.y.max()) + 1)
    label = f"{name} {'-'.join(map(str, widths))}"
    return Problem(label, data, widths, CROSS_ENTROPY, squash_output=False, decay=decay)


RACE: dict[str, Callable[[Folders], Problem]] = {
    "ijcnn1": lambda f: Problem("IJCNN1 22-4-1", libsvm("ijcnn1", f.data), (22, 4, 1)),
    "ijcnn1-deep": lambda f: Problem("IJCNN1 22-4-4-1", libsvm("ijcnn1", f.data), (22, 4, 4, 1)),
    "a9a": lambda f: Problem("A9A 123-2-1", libsvm("a9a", f.data), (123, 2, 1)),
    "nn1": lambda f: Problem("NN1 2-4-2-1", teacher("nn1"), (2, 4, 2, 1)),
    "nn2": lambda f: Problem("NN2 4-4-2-1", teacher("nn2"), (4, 4, 2, 1)),
    "transfer": lambda f: Problem(
        "MNIST head 64-2", as_classes(transfer(f, 64)), (64, 2), CROSS_ENTROPY, squash_output=False
    ),
}
OTHERS: dict[str, Callable[[Folders], Problem]] = {
    "logistic": lambda f: Problem(
        "A9A logistic", libsvm("a9a", f.data), (123, 1), LOGISTIC, squash_output=False
    ),
    "softmax": lambda f: Problem(
        "MNIST 7×7 softmax", mnist(f.data, 4), (49, 10), CROSS_ENTROPY, squash_output=False
    ),
    "relu": lambda f: Problem(
        "IJCNN1 ReLU 22-8-2",
        as_classes(libsvm("ijcnn1", f.data)),
        (22, 8, 2),
        CROSS_ENTROPY,
        nn.ReLU,
        squash_output=False,
    ),
    "silu": lambda f: Problem(
        "Surface SiLU 3-12-8-1",
        smooth_surface(20_000, 3),
        (3, 12, 8, 1),
        activation=nn.SiLU,
        squash_output=False,
    ),
}
HEADS: dict[str, Callable[[Folders], Problem]] = {
    "banking": lambda f: _classifier("BANKING77", banking(f.data, False), decay=1e-5),
    "banking-standardised": lambda f: _classifier(
        "BANKING77 standardised", banking(f.data, True), decay=1e-5
    ),
    "banking-weak": lambda f: _classifier(
        "BANKING77, weak decay,", banking(f.data, False), decay=1e-7
    ),
    "clinc": lambda f: _classifier("CLINC150", clinc(f.data), decay=1 / 15_000),
    "clinc-weak": lambda f: _classifier(
        "CLINC150, weak decay,", clinc(f.data), decay=1 / 1_500_000
    ),
    "mnist-linear": lambda f: _classifier("MNIST", mnist(f.data), decay=1e-4),
    "transfer-decayed": lambda f: _classifier(
        "MNIST features", as_classes(transfer(f, 64)), decay=1e-4
    ),
    "wide": lambda _: _classifier("Normal", noisy_classes(20_000, 1000, 10), decay=1e-4),
    "wide-few-rows": lambda _: _classifier("Normal", noisy_classes(5000, 1000, 50), decay=1e-4),
    "wide-correlated": lambda _: _classifier(
        "Correlated", noisy_classes(5000, 1000, 50, 0.9), decay=1e-4
    ),
    "breast-cancer": lambda _: _classifier("Breast cancer", breast_cancer(), decay=1e-3),
}
NETS: dict[str, Callable[[Folders], Problem]] = {
    "california": lambda f: Problem(
        "California 8-64-64-1", california(f.data), (8, 64, 64, 1), squash_output=False
    ),
    "mnist-32": lambda f: _classifier("MNIST", mnist(f.data), 32),
    "mnist-128": lambda f: _classifier("MNIST", mnist(f.data), 128),
    "smooth": lambda f: Problem(
        "Smooth 5-64-64-1", smooth_surface(50_000, 5), (5, 64, 64, 1), squash_output=False
    ),
}
