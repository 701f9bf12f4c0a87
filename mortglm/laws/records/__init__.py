"""Laws fitted to individual lives, by their exact likelihood.

Start at `integrator`, which chooses how each life's hazard is integrated: by `closed_form`, on
`shared_nodes` or by `gauss_quadrature`.
"""
