"""New processes that begin with the slow imports done, which saves each about five seconds."""

import multiprocessing

CONTEXT = multiprocessing.get_context(
    "forkserver" if "forkserver" in multiprocessing.get_all_start_methods() else "spawn"
)
CONTEXT.set_forkserver_preload(["torch._dynamo", "torch.distributed.fsdp", "sklearn.datasets"])


def run_together(function, arguments, timeout):
    """One process for each tuple of arguments. Returns their exit codes."""
    processes = [CONTEXT.Process(target=function, args=each) for each in arguments]
    try:
        for process in processes:
            process.start()
        for process in processes:
            process.join(timeout)
        return [process.exitcode for process in processes]
    finally:
        for process in processes:
            if process.is_alive():
                process.kill()
