// On the wire, Call and Simple are methods of the service whose generated code tchannel-go ships for its tests.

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
  Data Mirror(1: required Data arg) (streaming.mode = "bidirectional")
  Data Sum(1: required Data arg) (streaming.mode = "client")
  Data Count(1: required Data arg) (streaming.mode = "server")
}

service Fleet {
  string Act(1: string what)
  oneway void Notify(1: string text)
}
