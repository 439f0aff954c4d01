"""What every layer uses: the flat parameters, the box, the decay, options and messages."""
