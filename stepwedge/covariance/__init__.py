"""Random terms: from parameters to covariances, their derivatives and ICCs."""
