"""Feedback equilibria of linear-quadratic games. They need no constrained solver."""

from .gains import Feedback, feedback_gains

__all__ = ["Feedback", "feedback_gains"]
