"""The datasets that a solution's file has of its own, with their dimensions."""

Dimensions = dict[str, tuple[str, ...]]

# A field's dimensions between those of the populations and of space. The last is its time.
FIELDS: Dimensions = {
    "rho": ("t",),
    "phi": ("t",),
    "phi_relative": ("t",),
    "flux": ("direction", "t_start"),
    "pressure": ("t_end",),
    "velocity": ("axis", "t_start"),
}
OTHERS: Dimensions = {
    "residuals": ("iteration", "equation"),
    "phase": ("iteration",),
    "mass": ("t",),
    "outflow": ("exit", "t"),
    "solid": (),
}
OF_SYSTEMS: Dimensions = {
    "population_mass": ("population", "t"),
    "ergodic_constant": ("population",),
    "by_step": ("quantity", "t_start"),
}
GROUPS = "data", "mesh"

# No axis can have one of these names.
NAMES_IN_FILES = {*GROUPS, "volume", "mean_cost", "cost_part"}.union(
    *[{name, *axes} for name, axes in (FIELDS | OTHERS | OF_SYSTEMS).items()]
)
