"""Special functions, roots, quadrature and mergeable reducers."""

from ._bins import Binning, Histogram, accumulate, tally
from ._curves import Curves, Reading
from ._elementary import LOG_2, as_float, default_float, epsilon, exprel, fast_log, horner, just_below, log1mexp, log1prel, log_add, log_sum, safe_log, safe_sqrt
from ._incomplete import beta_log_density, beta_log_tails, beta_logit_quantile, gamma_log_density, gamma_log_quantile, gamma_log_tails, log_beta, log_gamma_curvature
from ._normal import normal_cdf, normal_logcdf, normal_logpdf, normal_quantile, normal_quantile_of_logs
from ._quadrature import gauss_legendre, tanh_sinh
from ._roots import increasing_root, invert_tails
from ._sums import Frame, RunningSum, binomial_upper_bound, jackknife, proportion_error, student_factor
from ._tails import Tails, from_thinner_tail, word_type

__all__ = ['Binning', 'Curves', 'Frame', 'Histogram', 'LOG_2', 'Reading', 'RunningSum', 'Tails', 'accumulate', 'as_float', 'beta_log_density', 'beta_log_tails', 'beta_logit_quantile', 'binomial_upper_bound', 'default_float', 'epsilon', 'exprel', 'fast_log', 'from_thinner_tail', 'gamma_log_density', 'gamma_log_quantile', 'gamma_log_tails', 'gauss_legendre', 'horner', 'increasing_root', 'invert_tails', 'jackknife', 'just_below', 'log1mexp', 'log1prel', 'log_add', 'log_beta', 'log_gamma_curvature', 'log_sum', 'normal_cdf', 'normal_logcdf', 'normal_logpdf', 'normal_quantile', 'normal_quantile_of_logs', 'proportion_error', 'safe_log', 'safe_sqrt', 'student_factor', 'tally', 'tanh_sinh', 'word_type']
