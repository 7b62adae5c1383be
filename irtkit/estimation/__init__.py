"""The estimators: a folder for each, with its public function at the top."""
