"""Online decoding: the session, decision rules, adaptation, replay and Lab Streaming Layer."""

from eegjax.live.rules import Decision
from eegjax.live.session import LiveSession

__all__ = ["Decision", "LiveSession"]
