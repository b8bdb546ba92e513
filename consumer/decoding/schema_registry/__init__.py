"""Values that name their schema in a Schema Registry, as plain documents."""
