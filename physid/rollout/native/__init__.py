"""The compiled back end."""

from physid.rollout.native.engine import NativeEngine

__all__ = ["NativeEngine"]
