"""The information that data hold about fitted parameters, and its inverse."""
