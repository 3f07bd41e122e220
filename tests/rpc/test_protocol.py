import subprocess
import sys
from pathlib import Path

from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet

from robinhood._rpc import protocol, rbc_pb2

ROOT = Path(__file__).parents[2]


def test_the_generated_code_is_current(tmp_path):
    """Descriptors are compared, since the generated text differs from one release of protoc to the next."""
    command = [sys.executable, "-m", "grpc_tools.protoc", "-I.", f"-o{tmp_path}/set", rbc_pb2.DESCRIPTOR.name]
    subprocess.run(command, cwd=ROOT, check=True)
    (compiled,) = FileDescriptorSet.FromString((tmp_path / "set").read_bytes()).file
    for message in compiled.message_type:
        for field in [*message.field, *(field for nested in message.nested_type for field in nested.field)]:
            field.ClearField("json_name")
    assert FileDescriptorProto.FromString(rbc_pb2.DESCRIPTOR.serialized_pb) == compiled, "run `make proto`"


def test_the_methods_that_we_serve_are_those_of_the_proto_file():
    declared = set(rbc_pb2.DESCRIPTOR.services_by_name["Rbc"].methods_by_name)
    assert declared == {protocol.REPORT, protocol.GET_COUNTS, protocol.WATCH_ROUTES}
    assert protocol.SERVICE == "robinhood.rbc.v1.Rbc"


def test_workers_can_import_the_messages_without_grpc():
    code = "import sys, robinhood._wire.round_summary; sys.exit('grpc' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
