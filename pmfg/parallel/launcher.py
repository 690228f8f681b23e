"""What the launcher says about this process. It can be asked before MPI is loaded."""

import os

_VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)


def launched_as() -> tuple[int, int]:
    """This process's (rank, size). A batch script's own shell is not a launch, so it counts as (0, 1)."""
    for rank, size in _VARIABLES:
        if os.environ.get(size, "").isdigit():
            number = os.environ.get(rank, "")
            return int(number) if number.isdigit() else 0, int(os.environ[size])
    return 0, 1
