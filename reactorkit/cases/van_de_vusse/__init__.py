"""The van de Vusse reactor under adaptive control."""
