"""The mean curves of hidden classes."""
