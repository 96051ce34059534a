"""The methods: a subpackage for each family, and the table that `auto` picks from."""
