"""Results for people: text, JSON and plots."""
