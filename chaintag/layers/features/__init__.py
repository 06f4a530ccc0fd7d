"""The trainable weights of features. chaintag/features/ defines the features themselves."""
