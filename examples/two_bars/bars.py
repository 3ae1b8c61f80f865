import jax.numpy as jnp

AREA_A, AREA_B = 0.04, 0.0625  # m^2


def margins(S_a, S_b, E_a, E_b, load_mean, load_sd, is_gumbel, normal, gumbel):
    """Strength minus stress in each bar, in MPa. The bars share the load by their stiffness."""
    load = load_mean + load_sd * jnp.where(is_gumbel, gumbel, normal)
    strain = load / (E_a * AREA_A + E_b * AREA_B)
    return {"bar A": S_a - E_a * strain, "bar B": S_b - E_b * strain}
