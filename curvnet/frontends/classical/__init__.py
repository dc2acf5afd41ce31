"""Front-ends that are filters, with no trained weights: gradients for edges, Hessians for tubes."""
