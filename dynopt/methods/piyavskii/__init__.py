"""Piyavskii's method and its envelopes of minorants."""
