"""The trained model: its file, its scores and their metrics."""

from streamhash._support.moved import old_names_of

__getattr__ = old_names_of(__name__)
