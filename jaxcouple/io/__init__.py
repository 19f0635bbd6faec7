"""Readers for graphs and for quadratic assignment problems."""

from jaxcouple.io._graph import read_graph
from jaxcouple.io._qaplib import read_qaplib

__all__ = ["read_graph", "read_qaplib"]
