#include "fs/admin/stream_format.h"
#include "fs/data/block_map.h"
#include "tests/fuzz/targets.h"

namespace lhrs::fuzz {
namespace {

// The first byte is the size of the pieces in which the rest arrives.
bool run_stream(std::string_view input) {
  const size_t piece = 1 + take_number(input);
  StreamParser parser;
  size_t payloads = 0;
  for (size_t fed = 0; fed < input.size(); fed += piece) {
    parser.feed(input.substr(fed, piece));
    for (;;) {
      const auto next = parser.next();
      if (!next) return false;
      const auto& frame = *next;
      if (!frame) break;
      require((payloads += frame->payload.size()) <= input.size());
    }
  }
  return static_cast<bool>(parser.finish());
}

Corpus stream_corpus() {
  StreamWriter writer;
  pb::StreamFrame frame;
  frame.mutable_header()->mutable_snapshot()->set_name("monday");
  frame.mutable_header()->set_block_size(4096);
  writer.add(frame);
  *frame.mutable_record()->mutable_key() = to_message(block_key(kRootInode, 3));
  frame.mutable_record()->set_length(9);
  writer.add(frame, "content");
  frame.mutable_record()->set_file(raw(FileId::kNames));
  *frame.mutable_record()->mutable_key() = to_message(inode_key(kRootInode));
  frame.mutable_record()->set_absent(true);
  writer.add(frame);
  frame.mutable_end();
  writer.add(frame);
  const std::string stream = writer.take();
  return {"\1" + stream, "\xff" + stream};
}

}  // namespace

Target stream_target() { return {run_stream, stream_corpus}; }

}  // namespace lhrs::fuzz
