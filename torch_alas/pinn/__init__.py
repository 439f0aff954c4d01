"""`solve`: its equations, its points, the weights of its terms, its horizon and its verdict."""
