"""The sections of the report, each as blocks for the page to set."""
