"""Plant tables, plots, reports and result folders."""
