"""From measurements to gradients, Hessians and Newton directions."""
