"""What a graph can say about curvature: Hessians, Jacobians and Kronecker factors."""
