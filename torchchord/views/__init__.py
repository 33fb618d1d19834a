"""Results in other forms: chord sheets, the web page, figures and ONNX files."""
