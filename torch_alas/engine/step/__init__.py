"""One step for any caller, the state that it carries, and that state's saved formats."""
