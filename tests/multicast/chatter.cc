// A Fast DDS participant with default settings throughout. It publishes its name, and prints each
// name that it hears.
#include <fastdds/dds/domain/DomainParticipant.hpp>
#include <fastdds/dds/domain/DomainParticipantFactory.hpp>
#include <fastdds/dds/publisher/DataWriter.hpp>
#include <fastdds/dds/publisher/Publisher.hpp>
#include <fastdds/dds/subscriber/DataReader.hpp>
#include <fastdds/dds/subscriber/SampleInfo.hpp>
#include <fastdds/dds/subscriber/Subscriber.hpp>
#include <unistd.h>

#include <array>
#include <cstdio>
#include <cstring>

using namespace eprosima::fastdds::dds;
using eprosima::fastrtps::rtps::SerializedPayload_t;

struct Name {
  std::array<char, 4> encoding{0, 1};  // little-endian CDR
  char text[28] = {};
};

struct NameType : TopicDataType {
  NameType() {
    setName("Name");
    m_typeSize = sizeof(Name);
    m_isGetKeyDefined = false;
  }
  bool serialize(void* name, SerializedPayload_t* payload) override {
    std::memcpy(payload->data, name, payload->length = sizeof(Name));
    return true;
  }
  bool deserialize(SerializedPayload_t* payload, void* name) override {
    return payload->length >= sizeof(Name) && std::memcpy(name, payload->data, sizeof(Name));
  }
  std::function<uint32_t()> getSerializedSizeProvider(void*) override {
    return [] { return sizeof(Name); };
  }
  void* createData() override { return new Name; }
  void deleteData(void* name) override { delete static_cast<Name*>(name); }
  bool getKey(void*, InstanceHandle_t*, bool) override { return false; }
};

int main(int, char** arguments) {
  auto* factory = DomainParticipantFactory::get_instance();
  auto* participant = factory->create_participant(0, PARTICIPANT_QOS_DEFAULT);
  TypeSupport(new NameType).register_type(participant);
  auto* topic = participant->create_topic("chatter", "Name", TOPIC_QOS_DEFAULT);
  auto* writer = participant->create_publisher(PUBLISHER_QOS_DEFAULT)
                     ->create_datawriter(topic, DATAWRITER_QOS_DEFAULT);
  auto* reader = participant->create_subscriber(SUBSCRIBER_QOS_DEFAULT)
                     ->create_datareader(topic, DATAREADER_QOS_DEFAULT);
  Name own, heard;
  std::snprintf(own.text, sizeof own.text, "%s", arguments[1]);
  for (int step = 0; step < 30000; step++, usleep(10000)) {
    for (SampleInfo info; reader->take_next_sample(&heard, &info) == ReturnCode_t::RETCODE_OK;)
      if (info.valid_data) std::printf("heard %.27s\n", heard.text);
    std::fflush(stdout);
    if (step % 20 == 0) writer->write(&own);
  }
}
