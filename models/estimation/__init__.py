"""Starts, maxima and posteriors: a specification in, a result out."""
