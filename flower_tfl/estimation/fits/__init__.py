"""The ways to fit a site, beside the paper's GLMs in `site_fit.py`.

ridge, ridge_augmentation, ridge_variance   penalised adjustment: the models, P, and its variance
learnt                                      boosted trees for π and ĝ, on top of the ridge models
noisy_statistics, noisy                     fits from noisy sums, which can import no table
"""
