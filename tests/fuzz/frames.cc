// What a stranger can send: frames, greetings, and the start of TLS.
#include "common/rpc/handshake.h"
#include "common/runtime/real/framing.h"
#include "common/runtime/real/tls.h"
#include "common/runtime/simulated/world.h"
#include "tests/fuzz/targets.h"

namespace lhrs::fuzz {
namespace {

class SilentConnection final : public Connection {
 public:
  void start(Receiver& /*receiver*/, const Keyring& /*keyring*/) override {}
  bool lacks_tls() const override { return false; }
  void send(Parts /*frame*/) override {}
  void limit_frames(size_t /*bytes*/) override {}
  uint64_t received() const override { return 0; }
};

std::string framed(const Parts& frame) {
  std::string stream = frame_prefix(frame);
  for (const Bytes& part : frame) stream += part.text();
  return stream;
}

std::vector<Parts> frames_in(std::string_view stream, size_t chunk) {
  FrameReader reader;
  reader.limit_frames(64 * kKiB);
  std::vector<Parts> frames;
  for (auto frame = reader.next(); frame && (!frame->empty() || !stream.empty());
       frame = reader.next()) {
    if (!frame->empty()) {
      frames.push_back(std::move(*frame));
      continue;
    }
    const size_t count = std::min({chunk, stream.size(), reader.room().size()});
    require(count > 0);
    copy_overlap(view_of(stream.substr(0, count)), 0, reader.room(), 0);
    reader.filled(count);
    stream.remove_prefix(count);
  }
  return frames;
}

bool run_frames(std::string_view input) {
  const size_t chunk = 1 + take_number(input);
  const Keyring keyring({"a secret that no input holds"});
  if (input.starts_with(static_cast<char>(TlsSession::kFirstByte))) {
    TlsSession session(keyring, false);
    session.feed(view_of(input));
    const auto count = session.decrypt(Bytes::zeros(kKiB).span());
    require(!session.established() && (!count || *count == 0));
    return false;
  }

  const std::vector<Parts> frames = frames_in(input, chunk);
  require(frames.size() == frames_in(input, SIZE_MAX).size());
  for (const Parts& frame : frames) {
    const std::string bytes = framed(frame);
    require(input.starts_with(bytes));
    input.remove_prefix(bytes.size());
  }

  World world(1);
  SimulatedProcess process(world, "host");
  for (const auto side : {Handshake::Side::kCaller, Handshake::Side::kServer}) {
    SilentConnection connection;
    Handshake handshake(process, keyring, side, connection);
    for (const Parts& frame : frames) {
      if (!handshake.receive(frame)) break;
    }
    require(!handshake.done());
  }
  return !frames.empty() && input.empty();
}

Corpus frames_corpus() {
  pb::Greeting greeting;
  greeting.set_protocol(1);
  greeting.set_oldest_protocol(1);
  greeting.set_nonce(std::string(16, 'n'));
  pb::Greeting proof;
  proof.set_proof(std::string(32, 'p'));
  TlsSession stranger(Keyring({"the secret of a stranger"}), true);
  std::ignore = stranger.decrypt(Bytes::zeros(1).span());
  return {
      "\x05" + framed({serialize(greeting)}) + framed({serialize(proof)}),
      "\xff" + framed({Bytes(), Bytes::copy_of("payload"), Bytes::zeros(300)}) + framed({Bytes()}),
      "\x10GET / HTTP/1.1\r\n\r\n", "\x01" + std::string(stranger.take_output().text())};
}

}  // namespace

Target frames_target() { return {run_frames, frames_corpus}; }

}  // namespace lhrs::fuzz
