backends: {}
