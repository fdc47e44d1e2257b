"""The exothermic CSTR under dual-mode control."""
