"""Tests, intervals, predictions and bootstraps, each a function of a fit."""
