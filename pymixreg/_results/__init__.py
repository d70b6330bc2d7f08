"""What the user gets back: thin views of the layers below."""
