namespace * common.shared

typedef i64 (js.type = "Long") Timestamp
const i32 PAGE = 0x10

enum Color { RED = 1, GREEN, BLUE = -3 (deprecated) }

exception NotFound {
  1: required string key
  2: optional string message
}

service Base {
  void ping()
}
