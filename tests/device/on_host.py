"""The tests that stay on the host when `--device` names another, by the reason for that.

Each name is the start of a test's id, without "tests/". A test may also carry the mark `on_host`.
"""

from tests.device import simulated

ON_HOST = {
    "It runs in other processes, or uses no tensor.": [
        "project/",
        "core/test_searches.py",
        "device/distributed/",
        "device/test_devices.py::test_all_tests_that_take_a_device",
    ],
    "It names the CPU, or is about what happens there.": [
        "core/test_kronecker.py",
        "device/test_counts.py",
        "compiler/test_closures.py::test_under_autocast",
        "optimizers/test_errors.py::test_a_bad_group_is_not_added",
        "optimizers/test_optimizers.py::test_no_tensor_is_made_on_the_default_device",
        "optimizers/test_optimizers.py::test_step_returns_the_first_loss",
        "core/test_parameters.py::test_autocast_around_a_step",
        "test_tensorboard.py::test_accelerate_s_wrapped_optimizer",
    ],
    "Its function hands tensors to NumPy, or shares memory with it.": [
        "compiler/test_closures.py::test_a_value_that_leaves_torch_unseen",
        "compiler/test_closures.py::test_what_cannot_be_traced_runs_plain_and_names_its_line[NumPy",
        "compiler/test_functions.py::test_hidden_branches_are_not_replayed[<lambda>-NumPy",
        "derivatives/test_kinds.py::test_a_mixture_keeps_its_tensors[<lambda>0",
    ],
}
# These run on a real device.
NOT_SIMULATED = {
    "torch's compiler cannot trace the simulated device's tensors.": [
        "compiler/test_functions.py::test_a_function_that_the_user_has_compiled",
        "compiler/test_functions.py::test_hidden_branches_are_not_replayed[_by_cond",
        "derivatives/test_function.py::test_a_compiled_function_keeps_autograd",
        "derivatives/test_function.py::test_differences_for_a_torch_function",
    ],
    "The simulated device has no sparse tensors and no recurrent cells.": [
        "compiler/test_closures.py::test_a_recurrent_and_a_convolutional_network",
        "core/test_parameters.py::test_sparse_gradients",
        "optimizers/test_networks.py::test_any_tensor_trains[Odd",
    ],
    "The simulated device's tensors have a class of their own, and are saved as the host's.": [
        "compiler/test_closures.py::test_what_is_saved_holds_nothing_compiled",
        "optimizers/test_checkpoints.py::test_torch_s_distributed_checkpoint",
        "optimizers/test_levenberg_marquardt.py::test_a_resumed_run_is_the_unbroken_one[8-dcp",
        "optimizers/test_levenberg_marquardt.py::test_a_resumed_run_is_the_unbroken_one[16-dcp",
        "derivatives/test_kinds.py::test_a_function_that_autograd_follows_sees_only_tensors",
    ],
    "Autocast casts nothing on the simulated device.": [
        "core/test_faults.py::test_autocast_ends_at_its_noise",
        "core/test_faults.py::test_a_network_under_autocast",
        "core/test_faults.py::test_a_gradient_that_float16_rounds_to_zero",
    ],
    "The simulated device's free memory is unknown.": [
        "curvature/test_reduced.py::test_memory_errors_name_the_option",
        "optimizers/test_errors.py::test_a_matrix_that_cannot_fit",
    ],
}


def stays_on_host(test_id, device):
    reasons = ON_HOST | NOT_SIMULATED if device.type == simulated.NAME else ON_HOST
    name = test_id.removeprefix("tests/")
    return any(name.startswith(start) for starts in reasons.values() for start in starts)
