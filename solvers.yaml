# Solver profiles. To change one, or add your own, write a file of the same form and name it with
# `--solvers FILE` or the variable REACTORKIT_SOLVERS. Its options are laid over these.
version: 1
profiles:
  default:
    description: The embedded IPOPT, from a cold start.
    warm_start: warm-start
    newton_steps: 100
    options:
      tol: 1.0e-8
      max_iter: 500
      print_level: 0

  warm-start:
    description: Laid over a profile when a problem is solved again from its last solution and multipliers.
    options:
      warm_start_init_point: "yes"
      mu_init: 1.0e-8
      warm_start_bound_push: 1.0e-9
      warm_start_bound_frac: 1.0e-9
      warm_start_slack_bound_push: 1.0e-9
      warm_start_slack_bound_frac: 1.0e-9
      warm_start_mult_bound_push: 1.0e-9

  ipopt-only:
    description: Leaves all iterations to IPOPT, which is the reference for the faster method.
    extends: default
    newton_steps: 0

  tight:
    description: For reference values. Accepts no nearly converged point and does not relax bounds.
    extends: default
    options:
      tol: 1.0e-10
      constr_viol_tol: 1.0e-10
      acceptable_iter: 0
      bound_relax_factor: 0.0
      max_iter: 3000

  as-ipopt:
    description: For SolverFactory("ipopt") after register_as_ipopt. It has the executable's limit on iterations.
    extends: default
    options:
      max_iter: 3000

  external:
    description: Your own IPOPT, or any executable that speaks its AMPL protocol. With HSL, add linear_solver.
    executable: ipopt
    options:
      tol: 1.0e-8
      max_iter: 500
