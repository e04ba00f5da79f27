"""What users read: messages, the summary, the report, listings and templates."""
