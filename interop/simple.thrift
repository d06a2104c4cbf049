// On the wire, this is part of the service whose generated code tchannel-go ships for its tests.

struct Data {
  1: required bool b1
  2: required string s2
  3: required i32 i3
}

exception SimpleErr {
  1: optional string message
}

service SimpleService {
  Data Call(1: required Data arg)
  void Simple() throws (1: optional SimpleErr simpleErr)
}
