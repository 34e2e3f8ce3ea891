"""What the engines learn from evaluated points: values, gradients, curvature, kinks, noise and edges."""
