#include <gmock/gmock.h>

#include <deque>

#include "common/command/secret_file.h"
#include "common/rpc/handshake.h"
#include "common/rpc/server.h"
#include "common/runtime/real/tls.h"
#include "common/runtime/simulated/world.h"

namespace lhrs {
namespace {

using testing::HasSubstr;

class Wire final : public Connection {
 public:
  void start(Receiver& /*receiver*/, const Keyring& /*keyring*/) override {}
  bool lacks_tls() const override { return false; }
  void send(Parts frame) override { sent.push_back(std::move(frame)); }
  void limit_frames(size_t /*bytes*/) override {}
  uint64_t received() const override { return 0; }

  std::vector<Parts> sent;
};

class Greetings : public testing::Test {
 protected:
  // What the caller makes of it: the protocol, or the error.
  std::string meet(const Keyring& callers, const Keyring& servers, Protocols offered = {},
                   Protocols spoken = {}) {
    out_.sent.clear();
    back_.sent.clear();
    Handshake caller(process_, callers, Handshake::Side::kCaller, out_, offered);
    Handshake server(process_, servers, Handshake::Side::kServer, back_, spoken);
    for (size_t turn = 0; !caller.done(); ++turn) {
      std::ignore = server.receive(out_.sent.at(turn));
      if (const Status heard = caller.receive(back_.sent.at(turn)); !heard)
        return heard.error().message;
    }
    EXPECT_TRUE(server.done() && server.protocol() == caller.protocol());
    return std::to_string(caller.protocol());
  }

  World world_{1};
  SimulatedProcess process_{world_, "host"};
  Wire out_;
  Wire back_;
  const Keyring old_{{"old"}};
};

TEST_F(Greetings, AgreeOnTheNewestCommonProtocolOrNameBoth) {
  EXPECT_EQ(meet(old_, old_, {1, 3}, {2, 5}), "3");
  EXPECT_THAT(meet(old_, old_, {1, 1}, {2, 3}),
              HasSubstr("peer speaks protocols 2 to 3 and this program protocol 1"));
}

TEST_F(Greetings, TakeAnySecretOfTheServerAndGiveAStrangerNoProof) {
  EXPECT_EQ(meet(old_, Keyring({"new", "old"})), std::to_string(kFormat));
  EXPECT_THAT(meet(Keyring({"new", "old"}), old_), HasSubstr("secrets differ"));
  for (const Parts& frame : back_.sent) {
    pb::Greeting greeting;
    EXPECT_TRUE(parse(frame.front().text(), greeting) && greeting.proof().empty());
  }
}

TEST_F(Greetings, CannotBeReplayedOrReflected) {
  ASSERT_EQ(meet(old_, old_), std::to_string(kFormat));
  Wire wire;
  Handshake server(process_, old_, Handshake::Side::kServer, wire);
  EXPECT_TRUE(server.receive(out_.sent.at(0)));
  EXPECT_FALSE(server.receive(out_.sent.at(1)));

  wire.sent.clear();
  Handshake caller(process_, old_, Handshake::Side::kCaller, wire);
  EXPECT_TRUE(caller.receive(Parts(wire.sent.at(0))));
  EXPECT_FALSE(caller.receive(Parts(wire.sent.at(1))));
}

// What the server reads, or the caller's error.
std::string through_tls(const Keyring& callers, const Keyring& servers, std::string& seen) {
  TlsSession caller(callers, true);
  TlsSession server(servers, false);
  const Bytes room = Bytes::zeros(kKiB);
  for (int turn = 0; turn < 4; ++turn) {
    if (const auto read = caller.decrypt(room.span()); !read) return read.error().message;
    if (caller.established()) EXPECT_TRUE(caller.encrypt(view_of("a sentence")));
    const Bytes out = caller.take_output();
    seen += out.text();
    server.feed(out.span());
    if (const auto read = server.decrypt(room.span()); read && *read > 0)
      return std::string(room.slice(0, *read).text());
    caller.feed(server.take_output().span());
  }
  return "nothing";
}

TEST(Tls, HidesWhatItCarriesAndNeedsTheSecret) {
  std::string seen;
  EXPECT_EQ(through_tls(Keyring({"the old one"}), Keyring({"new", "the old one"}), seen),
            "a sentence");
  EXPECT_THAT(seen, testing::Not(testing::AnyOf(HasSubstr("sentence"), HasSubstr("old one"))));
  EXPECT_THAT(through_tls(Keyring({"old"}), Keyring({"new"}), seen), HasSubstr("secrets differ"));
}

TEST(Tls, IsDemandedOffLoopbackByDefault) {
  const Keyring keyring({"secret"});
  EXPECT_TRUE(keyring.demands_tls(false));
  EXPECT_FALSE(keyring.demands_tls(true));
}

TEST(Secrets, ReadTheSameHoweverTheyWereSaved) {
  const std::string secret = "0123456789abcdef";
  for (const std::string& text : {secret, secret + "\n", "\xef\xbb\xbf " + secret + " \r\n\r\n"})
    EXPECT_THAT(*parse_secrets(text), testing::ElementsAre(secret));
  for (const std::string& text :
       {std::string("\n"), secret + "\nshort", "# the secret of our volume\n" + secret})
    EXPECT_FALSE(parse_secrets(text)) << text;
}

class Serving : public testing::Test {
 protected:
  Serving() { EXPECT_TRUE(server_.listen("server:1")); }

  void ask(const pb::Request& request, const Parts& parts = {}) {
    client_.enter([&] {
      calls_.spawn([](Task<Result<Response>> call, std::vector<std::string>& errors) -> Task<> {
        if (const auto response = co_await call; !response)
          errors.push_back(response.error().message);
      }(caller_.call("server:1", request, parts), errors_));
    });
  }

  void idle() {
    world_.run_until([] { return false; }, 100ms);
  }

  World world_{1};
  SimulatedProcess context_{world_, "server"};
  SimulatedProcess client_{world_, "client"};
  Keyring keyring_{{"old"}};
  std::deque<Call> held_;
  Server server_{context_, keyring_, [this](Call call) { held_.push_back(std::move(call)); }};
  Caller caller_{client_, Keyring({"old"})};
  std::vector<std::string> errors_;
  Scope calls_;
};

TEST_F(Serving, RefusesUsersAtOnceBeyondItsBacklogButNeverMembers) {
  pb::Request write;
  write.mutable_access()->set_hash(1);
  const Bytes payload = Bytes::zeros(kMiB);
  for (int count = 0; count < 257; ++count) ask(write, {payload});
  pb::Request append;
  append.mutable_member()->mutable_append();
  ask(append, {payload});
  idle();
  EXPECT_EQ(held_.size(), 257);
  EXPECT_THAT(errors_, testing::ElementsAre(HasSubstr("too many requests")));
  held_.pop_front();
  ask(write, {payload});
  idle();
  EXPECT_EQ(held_.size(), 257);
}

TEST_F(Serving, DropsAConnectionOnceItsSecretIsGivenUp) {
  for (const auto& secrets : {std::vector<std::string>{"old"}, {"new", "old"}, {"new"}}) {
    keyring_.replace(secrets);
    ask({});
    idle();
  }
  EXPECT_EQ(held_.size(), 2);
  ask({});
  idle();
  EXPECT_THAT(errors_.back(), HasSubstr("secrets differ"));
}

}  // namespace
}  // namespace lhrs
