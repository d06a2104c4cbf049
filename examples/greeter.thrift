exception Nameless {
  1: string message
}

service Greeter {
  string greet(1: string name) throws (1: Nameless nameless)
}
