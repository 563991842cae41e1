#include <gmock/gmock.h>
#include <rapidcheck/gtest.h>

#include "common/base/units.h"
#include "common/runtime/real/address.h"
#include "common/runtime/real/framing.h"
#include "fs/data/block_map.h"
#include "fs/metadata/acl.h"
#include "fs/metadata/layout.h"
#include "tests/unit/vectors.h"

namespace lhrs {
namespace {

using testing::HasSubstr;

// Empty if the frame is not complete.
Result<Parts> unframe(const std::string& stream) {
  FrameReader reader;
  reader.limit_frames(kKiB);
  copy_overlap(view_of(stream), 0, reader.room(), 0);
  reader.filled(stream.size());
  return reader.next();
}

std::string refusal_of(const std::string& stream) {
  const Result<Parts> frame = unframe(stream);
  return frame ? "" : frame.error().message;
}

TEST(Units, SizesAndTimesReadAsPeopleWriteThem) {
  EXPECT_EQ(*parse_size("64K"), 65536);
  EXPECT_EQ(*parse_size("1.5mib"), 1572864);
  EXPECT_EQ(*parse_duration("500ms"), 500ms);
  EXPECT_EQ(*parse_duration("5m"), 300s);
  for (const char* text : {"", "M", "-1K", "1X", "1e3", "99999999999T", "1 K"}) {
    EXPECT_FALSE(parse_size(text)) << text;
    EXPECT_FALSE(parse_duration(text)) << text;
  }
}

TEST(Units, QuotedTextStaysOnOneLine) { EXPECT_EQ(quote("a\n\x1b'b"), R"('a\x0a\x1b\x27b')"); }

TEST(Addresses, NeedAHostAndAPort) {
  EXPECT_EQ(split_address("[::1]:80")->host, "::1");
  EXPECT_EQ(parse_addresses("a:1,b:2")->size(), 2);
  for (const char* text : {"", "a", "a:", ":1", "a:x", "a:70000", "::1:80", "a\n:1"})
    EXPECT_FALSE(parse_addresses(text)) << text;
}

TEST(Frames, HaveTheDocumentedLayout) {
  const Parts frame{Bytes::copy_of("ab"), Bytes()};
  EXPECT_EQ(frame_prefix(frame), "LHR" + from_hex("01"
                                                  "00000002"
                                                  "0000000a"
                                                  "00000002"
                                                  "00000000"));
  EXPECT_EQ(unframe(frame_prefix(frame) + "ab")->front().text(), "ab");
}

TEST(Frames, ThatAreOversizedGarbledOrNewerAreRefused) {
  const auto header_for = [](size_t body) {
    return frame_prefix({Bytes::zeros(body - 4)});  // the part's length is in the body too
  };
  EXPECT_EQ(refusal_of(header_for(kKiB)), "");
  EXPECT_THAT(refusal_of(header_for(kKiB + 1)), HasSubstr("over the limit"));
  for (const char* hex : {"010000000000000000", "010000000200000004", "01000000010000000400000009"})
    EXPECT_THAT(refusal_of("LHR" + from_hex(hex)), HasSubstr("garbled")) << hex;
  EXPECT_THAT(refusal_of("LHR" + from_hex("02000000010000000400000000")), HasSubstr("version 2"));
  EXPECT_THAT(refusal_of("GET / HTTP/1.1\r\n"), HasSubstr("garbled"));
}

RC_GTEST_PROP(Frames, NeverYieldMoreThanTheirBody,
              (uint8_t parts, const std::vector<uint8_t>& body)) {
  std::string stream = "LHR\x01";
  append_number(stream, parts % 4, 4);
  append_number(stream, body.size(), 4);
  const auto frame = unframe(stream.append(text_of(body)));
  if (frame && !frame->empty()) RC_ASSERT(total_size(*frame) + 4 * frame->size() == body.size());
}

TEST(Layout, KeysHaveTheDocumentedBytes) {
  const InodeId id = make_inode_id(2, 0xabcdef);
  EXPECT_EQ(inode_key(id).name, "i" + from_hex("0000000002abcdef"));
  EXPECT_EQ(entry_key(id, "n").hash, 0xabcdef);
  EXPECT_EQ(entry_name(entry_key(id, "n")), "n");
  EXPECT_EQ(block_key(id, 3).name, from_hex("0000000002abcdef0000000000000003"));
  EXPECT_EQ(block_key(id, 3).hash, block_key(id, 0).hash ^ 3);
}

TEST(Acl, TheMaskStandsForTheGroupClass) {
  // user::rw- user:1000:rwx group::r-- mask::r-x other::---
  Acl acl =
      *Acl::parse(from_hex("02000000"
                           "01000600ffffffff"
                           "02000700e8030000"
                           "04000400ffffffff"
                           "10000500ffffffff"
                           "20000000ffffffff"));
  EXPECT_TRUE(acl.extended());
  EXPECT_EQ(acl.permissions(), 0650);
  acl.set_permissions(0714);
  EXPECT_EQ(acl.value(), from_hex("02000000"
                                  "01000700ffffffff"
                                  "02000700e8030000"
                                  "04000400ffffffff"
                                  "10000100ffffffff"
                                  "20000400ffffffff"));
  EXPECT_FALSE(Acl::parse("garbled"));
}

}  // namespace
}  // namespace lhrs
