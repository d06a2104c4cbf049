fn main() {
    for (idl, file) in [("../simple.thrift", "simple.rs"), ("../../cli/src/echo.thrift", "echo.rs")]
    {
        volo_build::Builder::thrift().add_service(idl).filename(file.into()).write().unwrap();
    }
}
