"""Who belongs to a private mesh: identities, and the settings that its owner signs."""
