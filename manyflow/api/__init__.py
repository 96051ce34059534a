"""The functions that scripts call. They put the layers below together."""
