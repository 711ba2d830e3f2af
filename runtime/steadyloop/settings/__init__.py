"""What outlives a restart: operators' changes and the gains in force."""
