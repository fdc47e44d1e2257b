"""Bypass control of one exchanger under an uncertain hot inlet."""
