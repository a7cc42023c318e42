"""Citations for the methods that a study used, parsed from the methods' docstrings."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from eegjax import augment, generative, models, signal
from eegjax.classical.reference import fit_reference
from eegjax.classical.registry import DECODERS
from eegjax.core.specs import parse_spec, to_spec_list
from eegjax.generative import losses
from eegjax.report.paper.latex import escape_latex

_NAME = r"[A-Z][\w'-]+(?: [A-Z][\w'-]+)?"
_CITATION = re.compile(rf'({_NAME}(?:(?:, | and ){_NAME})*(?: et al\.)?)(?: (\d{{4}}))?, "([^"]+ [^"]+)"')

_GU, _KHOYANI, _KABRA = ((models.ImageCNN, author) for author in ("Gu", "Khoyani", "Kabra"))
_CITATION_SOURCES: dict[str, tuple[Any, str]] = {
    **dict.fromkeys(["fcnet", "window_cnn", "rnn", "lstm"], _GU),
    **dict.fromkeys(["csp_mlp", "csp_cnn", "stacked_rnn", "stacked_lstm", "csp_dcgan"], _KHOYANI),
    **dict.fromkeys(["wavelet_cnn", "wavelet_dcgan", "wavelet_wgan", "wavelet_wgan_gp", "cnn_vae"], _KABRA),
    **dict.fromkeys(["ssvep_dcgan", "ssvep_wgan_gp", "ssvep_vae"], (models.SCU, "")),
    **dict.fromkeys(["filter_bank", "csp_tangent"], (fit_reference, "Barachant et al.")),
    "xdawn": (fit_reference, "Barachant and Congedo"),
    "narrow_bands": (fit_reference, "Kalunga"),
    "align_with_test_trials": (signal.TRANSFORMS["align"].fit, ""),
    "trivial_augment": (augment.build, ""),
}
"""For methods whose docstring has no citation or is shared: the object that cites the source, and the authors."""
_REFERENCE_KEYWORDS = {
    "xDAWN": "xdawn",
    "TDCA": "tdca",
    "ensemble TRCA": "etrca",
    "filter-bank CCA": "fbcca",
    "1 Hz bands": "narrow_bands",
    "4 Hz bands": "filter_bank",
}
"""Maps keywords to decoder names, since a run directory stores only the classical reference's description."""


@dataclass(frozen=True)
class Citation:
    authors: str
    year: str
    title: str

    @property
    def key(self) -> str:
        """The BibTeX key, such as lawhern2018eegnet."""
        first = re.split(r",| and | et al", self.authors)[0]
        word = next((word for word in re.findall(r"\w+", self.title) if len(word) > 2), "")
        return re.sub(r"[^a-z0-9]", "", unicodedata.normalize("NFD", f"{first}{self.year}{word}".lower()))

    def to_bibtex(self) -> str:
        names = re.split(r", | and ", self.authors.removesuffix(" et al."))
        authors = [f"{{{escape_latex(name)}}}" for name in names] + ["others"] * self.authors.endswith(" et al.")
        fields = {"author": " and ".join(authors), "title": f"{{{escape_latex(self.title)}}}", "year": self.year}
        lines = [f"  {key} = {{{text}}}," for key, text in fields.items() if text]
        return "\n".join([f"@misc{{{self.key},", *lines, "}"])


_VAE_GAN = Citation("Larsen et al.", "2016", "Autoencoding beyond pixels using a learned similarity metric")
_CSP = Citation("Ramoser et al.", "2000", "Optimal spatial filtering of single trial EEG during imagined hand movement")
_EXTRA_CITATIONS = {"vae_gan": _VAE_GAN, "spectral_vae_gan": _VAE_GAN, "csp": _CSP, "csp_tangent": _CSP}


def parse_citations(documented: Any, authors: str = "") -> list[Citation]:
    matches = _CITATION.findall(" ".join((documented.__doc__ or "").split()))
    return [Citation(*parts) for parts in matches if parts[0].startswith(authors)]


def find_citations(kind: str, specs: Any) -> list[Citation]:
    """Return the citations of `specs`. `kind` is model, preprocess, augment or generator. User code has none."""
    return [citation for name in _list_component_names(specs) for citation in _find_component_citations(kind, name)]


def find_reference_citations(description: str) -> list[Citation]:
    return find_citations("model", [name for keyword, name in _REFERENCE_KEYWORDS.items() if keyword in description])


def _list_component_names(specs: Any) -> Iterator[str]:
    for spec in to_spec_list(specs):
        if not isinstance(spec, str | Mapping):
            yield from _list_component_names(spec)
            continue
        name, options = parse_spec("method", spec)
        yield name
        nested = [options.get(key) or [] for key in ("steps", "choices") if not isinstance(options.get(key), int)]
        yield from _list_component_names(nested)


def _find_component_citations(kind: str, name: str) -> list[Citation]:
    citations = parse_citations(*_CITATION_SOURCES[name]) if name in _CITATION_SOURCES else []
    citations += [_EXTRA_CITATIONS[name]] if name in _EXTRA_CITATIONS else []
    if kind == "generator":
        return citations + _find_loss_citations(generative.GENERATORS.get(name))
    registries: dict[str, Mapping[str, Any]] = {
        "model": {**models.MODELS, **DECODERS},
        "preprocess": signal.TRANSFORMS,
        "augment": augment.AUGMENTATIONS,
    }
    return citations or (parse_citations(registries[kind][name][0]) if name in registries[kind] else [])


def _find_loss_citations(method: Any) -> list[Citation]:
    loss, is_penalised = getattr(method, "loss", None), getattr(method, "constraint", None) == "penalty"
    citations = parse_citations(losses.critic_loss, "Goodfellow" if loss == "logistic" else "Arjovsky") if loss else []
    citations += parse_citations(losses.gradient_penalty) if is_penalised else []
    return citations + (parse_citations(losses.kl_from_standard_normal) if hasattr(method, "kl_weight") else [])


def format_bibliography(citations: Iterable[Citation]) -> str:
    header = "% The methods that this study used. Complete each entry from its source before you cite it."
    entries = {citation.key: citation.to_bibtex() for citation in citations}
    return "\n\n".join([header, *(entries[key] for key in sorted(entries))]) + "\n"
