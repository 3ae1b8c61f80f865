"""What all tables of a study file share: types of keys, checks, and errors that name the key."""
