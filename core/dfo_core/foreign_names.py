"""The names of other solvers' options. They tell an option left over in a script from a misspelt one of ours."""

from __future__ import annotations

# Ours, and the names that mean the same to Ipopt, to Bonmin or to one of SciPy's methods.
# Ipopt's `tol` and `max_iter` are absent on purpose. The first bounds a residual of derivatives, which says nothing
# about the length of a step, and the second counts Newton steps, each of which is worth many of our iterations.
SYNONYMS = {
    "max_evals": ("maxfev", "maxfun"),
    "time_limit": ("max_cpu_time", "max_wall_time", "timelimit", "time_limit"),  # the last is Bonmin's
    "target": ("f_target",),
    "step_tol": ("xatol", "xtol", "final_tr_radius"),
    "feasibility_tol": ("constr_viol_tol", "catol"),
    "verbose": ("print_level", "bb_log_level", "disp", "iprint"),
}

# The prefixes under which CasADi and AMPL pass options to a solver.
SOLVERS = "ampl blocksqp bonmin fatrop ipopt knitro madnlp sleqp snopt sqpmethod uno worhp".split()

# A name that ends in * stands for every name that begins so.
_IPOPT = """
    accept_* acceptable_* adaptive_mu_* alpha_* barrier_tol_factor bound_* check_derivatives_for_naninf compl_inf_tol
    constr_mult_* corrector_* delta dependency_* derivative_test* diverging_iterates_tol dual_inf_tol eta_phi
    evaluate_orig_obj_at_resto_trial expect_infeasible_problem* fast_step_computation file_* filter_* findiff_*
    first_hessian_perturbation fixed_mu_oracle fixed_variable_treatment gamma_* grad_f_constant gradient_approximation
    hessian_* honor_original_bounds hsllib inf_pr_output jac_* jacobian_* kappa_* least_square_init_* limited_memory_*
    line_search_method linear_scaling_on_demand linear_solver linear_system_scaling ma27_* ma28_* ma57_* ma77_* ma86_*
    ma97_* max_filter_resets max_hessian_perturbation max_iter max_refinement_steps max_resto_iter max_soc
    max_soft_resto_iters mehrotra_algorithm min_hessian_perturbation min_refinement_steps mu_* mumps_* neg_curv_*
    nlp_* nu_inc nu_init num_linear_variables obj_max_inc obj_scaling_factor option_file_name output_file pardiso*
    perturb_* point_perturbation_radius print_* quality_function_* recalc_y* replace_bounds
    required_infeasibility_reduction residual_* resto_* rho s_max s_phi s_theta sigma_* skip_* slack_* soc_method
    soft_resto_* spral_* start_with_resto tau_min theta_* timing_statistics tiny_step_* tol warm_start* watchdog_*
    wsmp_*
"""
_BONMIN = """
    add_only_violated_oa algorithm allowable_* bb_log_interval candidate_sort_criterion cut_strengthening_type cutoff
    cutoff_decr enable_dynamic_nlp fp_* heuristic_* integer_tolerance iteration_limit lp_log_level
    max_consecutive_* max_random_point_radius milp_* node_comparison node_limit num_cut_passes num_iterations_suspect
    num_resolve_* num_retry_* number_before_* number_ecp_* number_strong_* oa_* pump_for_minlp random_generator_seed
    random_point_* solution_limit sos_constraints tree_search_strategy variable_selection
"""
_AMPL = "halt_on_ampl_error maxit outlev wantsol"
_SCIPY = """
    accuracy adaptive barrier_tol c1 c2 direc eps eta factorization_method fatol finite_diff_rel_step ftol gtol hess
    hess_inv0 hessp inexact initial_barrier_* initial_constr_penalty initial_simplex initial_tr_radius
    initial_trust_radius jac maxCGit max_trust_radius maxcor maxiter maxls mesg_num minfev norm offset rescale
    return_all rhobeg sparse_jacobian stepmx xrtol
"""

_ALL = " ".join((_IPOPT, _BONMIN, _AMPL, _SCIPY)).split()
_FAMILIES = tuple(name.removesuffix("*") for name in _ALL if name.endswith("*"))


def is_foreign(name: str) -> bool:
    return name in _ALL or name.startswith(_FAMILIES)
