/* One of everything. The engine's, Python's and Node's tests all load this file. */
include "common/shared.thrift"
namespace py example.kv  # a comment

const list<shared.Color> WARM = [shared.Color.RED; 2]
const Point ORIGIN = {"x": 0, "y": shared.PAGE}
const map<i16, string> NAMES = {1: 'one', -2: "t\"wo"}

struct Point {
  1: required i32 x,
  2: required i32 y = -1,
}

union Shape {
  1: Point point
  2: double radius = 1.5e0
}

/** Recursive. */
struct Item {
  1: bool flag
  2: byte tiny
  3: i16 small
  4: i32 medium
  5: shared.Timestamp large
  6: double real
  7: string text (go.tag = 'json:"text"')
  8: binary blob
  9: uuid id
  10: shared.Color color
  30: list<bool> flags
  31: set<string> tags
  -1: map<string, list<i64>> series
  32: map<Point, shared.Color> painted
  33: map<list<i32>, set<double>> nested
  34: Shape shape
  300: list<Item> children
}

struct Settings {
  1: optional list<string> paths = ["a"]
  2: optional Point origin = ORIGIN
  3: optional bool enabled = true
  4: required string name
}

service KeyValue extends shared.Base {
  Item get(1: string key, 2: i32 limit = shared.PAGE) throws (1: shared.NotFound missing) // trailing
  oneway void put(1: Item item) (streaming.mode = "none");
  string scan(1: Point corner) throws (1: shared.NotFound missing) (streaming.mode = "bidirectional")
}
