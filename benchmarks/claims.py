"""Each paper's claims, as one arm's gain over another, and the rule that evaluates a claim."""

from dataclasses import dataclass

from eegjax.evaluation.statistics import Estimate


@dataclass(frozen=True)
class Claim:
    text: str
    baseline: str
    arm: str
    published: tuple[float, float] | None = None
    """The paper's scores of the baseline and of the arm."""


def evaluate_claim(claim: Claim, gain: Estimate) -> str:
    """Return "holds" if the interval of `gain` is above 0, and "does not hold here" if below the published gain."""
    if gain.low > 0:
        return "holds"
    before, after = claim.published or (0.0, 0.0)
    return "does not hold here" if gain.high < after - before else "cannot tell"


DATA_DIRECTORIES = {
    "papers/amplitude_p300": "p300_speller",
    "presets/amplitude_eegmmidb": "eegmmidb_trials",
    "presets/windows_2b": "bci_iv_2b",
    "presets/csp_2b": "bci_iv_2b",
    "presets/csp_power_2b": "bci_iv_2b",
    "presets/wavelets_2b": "bci_iv_2b",
    "presets/ssvep_speller": "ssvep_jfpm",
    "presets/ssvep_speller_short": "ssvep_jfpm",
    "presets/ssvep_unlocked": "ssvep_exo",
}

CSP_CLAIMS = [
    Claim("The GAN helps the MLP", "none", "mlp+gan", (0.946, 0.953)),
    Claim("The GAN helps the LSTM", "lstm", "lstm+gan", (0.876, 0.919)),
    Claim("Mu-sigma helps the RNN", "rnn", "rnn+mu_sigma", (0.840, 0.871)),
    Claim("Mu-sigma helps the LSTM", "lstm", "lstm+mu_sigma", (0.876, 0.906)),
    Claim("The MLP beats the CNN", "cnn", "none", (0.926, 0.946)),
]

SSVEP_CLAIMS = [
    # The paper's means over its three subjects, each trained alone.
    Claim("Mixing in the WGAN-GP's trials helps", "none", "mix_wgan", (0.873, 0.900)),
    Claim("Pre-training on the DCGAN's helps", "none", "pretrain_dcgan=500", (0.873, 0.923)),
    Claim("Pre-training on the WGAN-GP's helps", "none", "pretrain_wgan=500", (0.873, 0.900)),
    Claim("Pre-training on the VAE's helps", "none", "pretrain_vae=500", (0.873, 0.907)),
    Claim("The DCGAN's carry a decoder to another subject", "transfer_none", "transfer_dcgan", (0.45, 0.57)),
    Claim("The WGAN-GP's do", "transfer_none", "transfer_wgan", (0.45, 0.56)),
    Claim("The VAE's do", "transfer_none", "transfer_vae", (0.45, 0.82)),
    Claim("The VAE's beat the real trials that it learned from (our control)", "transfer_real", "transfer_vae"),
]

CLAIMS = {
    "papers/amplitude_p300": [Claim("Perturbation raises the AUC", "none", "sigma=0.001", (0.91, 0.93))],
    "presets/amplitude_eegmmidb": [Claim("Perturbation helps on motor imagery", "none", "sigma=0.001", (0.740, 0.763))],
    "presets/windows_2b": [
        Claim("Windows help the CNN", "none", "duration=1.2"),
        Claim("Windows help FCNet", "fcnet", "fcnet+windows"),
        Claim("Windows of 1.2 s beat those of 0.4 s", "duration=0.4", "duration=1.2", (0.48, 0.54)),
        Claim("The CNN beats FCNet", "fcnet+windows", "duration=1.2"),
        Claim("The CNN beats the RNN", "rnn", "duration=1.2"),
        Claim("The CNN beats the LSTM", "lstm", "duration=1.2"),
        Claim("A subject's own trials beat pooled ones", "pooled", "duration=1.2"),
    ],
    "presets/csp_2b": CSP_CLAIMS,
    "presets/csp_power_2b": CSP_CLAIMS,
    "presets/wavelets_2b": [
        Claim("Sequential crops help", "none", "sequential_crop", (0.60, 0.68)),
        Claim("They beat random crops", "random_crop", "sequential_crop", (0.58, 0.68)),
        Claim("Whole trials beat subsampled ones", "subsample", "none", (0.42, 0.60)),
        Claim("25 of the WGAN-GP's images a class help", "cwt", "wgan_gp=25pct", (0.350, 0.408)),
        Claim("25 are better than 100", "wgan_gp=100pct", "wgan_gp=25pct", (0.348, 0.408)),
    ],
    "presets/ssvep_speller": SSVEP_CLAIMS,
    "presets/ssvep_speller_short": SSVEP_CLAIMS,
}
