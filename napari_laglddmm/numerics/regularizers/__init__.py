"""The regularisers `S` of section 2.1, and two local penalties of our own."""

# Name: the power of the negative Neumann Laplacian.
REGULARIZERS = {"diffusion": 1, "curvature": 2}
# This one is diffusion, among the velocities that have no divergence.
INCOMPRESSIBLE = "incompressible"
